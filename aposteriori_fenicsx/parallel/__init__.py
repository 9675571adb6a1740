"""Which rank owns what, the exchange of rows between ranks, and failures that all ranks share."""
