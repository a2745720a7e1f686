"""What people look at: the live console, the run report and the every-fault study."""
