"""Estimates of the risk. They steer a search and can contradict a proof, but never enter one."""
