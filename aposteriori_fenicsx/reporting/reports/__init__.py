"""Reports: single HTML files that load nothing and run nothing."""
