"""The series of one table or many to a Dataset: their shape, their ids, and their joining."""
