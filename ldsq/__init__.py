"""Cluster time series by the linear dynamical systems behind them."""
