"""From one day's fit to the next: a book's P&L, and how hedges did."""
