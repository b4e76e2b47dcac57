"""Pictures to look at: developed bands, figures, and rendered scenes."""
