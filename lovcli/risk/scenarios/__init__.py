"""What a book gains or loses in a changed market: stresses, ladders and past days."""
