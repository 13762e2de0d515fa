"""What the reader, the calibration and the forecaster of a freeway corridor share."""
