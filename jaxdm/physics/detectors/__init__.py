"""What an apparatus makes of recoils: its curves, backgrounds and response table."""
