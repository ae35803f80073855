# @package _global_
# Section IV of the paper; its values are the defaults.
traffic: asynchronous
