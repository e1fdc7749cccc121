"""A fit as a Dataset: its writer, its reader and its migrations."""
