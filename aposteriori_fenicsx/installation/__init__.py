"""What the package needs of the libraries and the machine that it is installed with."""
