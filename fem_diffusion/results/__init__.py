"""What every result shares: its warnings and estimates, and how it is printed, shown and saved."""
