"""Runs `mdp-order schedule --cron`: its timetable, its deployment, its passes and its servers."""
