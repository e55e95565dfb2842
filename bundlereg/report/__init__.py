"""Results as text, HTML, LaTeX and plots."""
