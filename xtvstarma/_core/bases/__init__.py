"""The functions of time in which curves are expanded."""
