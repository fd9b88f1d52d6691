domain: a
limits:
	- name: a
