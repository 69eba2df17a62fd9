"""What `Fit.forecast` and `Fit.backtest` return, and how it is put together."""
