"""What can be shown about a GPU without one, and the checks for those who have one."""
