domain: a
hosts:
  - *.example.com
