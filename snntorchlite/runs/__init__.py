"""What training and simulation share: recipe files, the run folder, progress, and figures."""
