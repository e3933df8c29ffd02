"""What keeps `mdp-order schedule --cron` going: its times, its deployment, its passes and its servers."""
