package main

func Example() {
	main()
	// Output:
	// allow 0s
	// allow 0s
	// delay 100ms
	// deny 0s
}
