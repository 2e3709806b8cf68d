"""What a fit returns, and what is computed from that afterwards."""
