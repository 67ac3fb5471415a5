"""What each heuristic and tuned constant is worth."""
