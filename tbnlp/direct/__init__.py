"""The direct route: transcription, scaling, IPOPT and refinement."""
