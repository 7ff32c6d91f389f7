"""What inference gives: estimates, intervals, warnings and their storage."""
