"""Making the terms of a density safe and cheap."""
