"""What training and simulation share: recipe files, a run's folder, and word of its progress."""
