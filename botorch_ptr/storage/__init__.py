"""Where trials are kept: in memory, in a JSON file, or in a spreadsheet."""
