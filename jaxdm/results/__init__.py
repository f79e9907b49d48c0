"""What all results share: their base class, their status, and the tables that show them."""
