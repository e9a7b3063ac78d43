"""What each command returns and stores."""
