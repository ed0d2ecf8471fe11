"""Making a user node containerd's registry mirror, for as long as that node answers.

hosts_files   adding our entry to containerd's `hosts.toml` files, and taking it out
watch         asking the node, and doing the one or the other; start here
"""
