"""Stage 1 by auto_LiRPA."""
