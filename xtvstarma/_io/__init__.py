"""Files and tables to Datasets."""
