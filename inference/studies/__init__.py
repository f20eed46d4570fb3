"""The paper's experiments. Each computes numbers in parts that can be saved one by one."""
