"""What the roles send each other besides replies and uploads: requests, enrolments, updates, and names."""
