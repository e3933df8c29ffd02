"""Whether a treatment rule with more history would do better, judged on held-out patients."""
