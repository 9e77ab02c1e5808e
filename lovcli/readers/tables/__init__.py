"""Any table as people save it: bytes to text, rows, headers, numbers and dates."""
