"""Networks from other tools' files, lowered to the graph."""
