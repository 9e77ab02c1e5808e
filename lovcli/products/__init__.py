"""The contracts that can be priced, a file each, and the reading of a book of them."""
