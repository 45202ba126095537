from ._launch import launch as launch
