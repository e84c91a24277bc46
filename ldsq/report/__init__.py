"""Results for people: summaries, mathematics, figures and pages."""
