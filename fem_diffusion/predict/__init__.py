"""From parameters to ecological answers."""
