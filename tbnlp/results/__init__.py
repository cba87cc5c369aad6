"""Solutions, tables, plots and their files."""
