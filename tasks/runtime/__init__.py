"""What every task runs under: its decorator, its errors and its environment variables."""
