"""What a process needs on Windows, through pywin32. Import its modules only there."""
