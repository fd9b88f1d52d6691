package launch

import "syscall"

// dieWithParent covers the ends that run no clean-up: a panic, a timeout, SIGKILL.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
