"""The caller's containers and column types, brought to one form, and the diagnosis of misread files."""
