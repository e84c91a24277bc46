"""The one EM driver and the models it runs."""
