"""Write a scenario's FMUs and their SSP for other tools."""
