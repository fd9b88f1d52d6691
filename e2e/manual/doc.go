// Package manual tests the README, docs/ and the examples' READMEs as a reader follows them.
//
//   - A yaml block is a policy, or a test file, and must pass. A first line such as "# shop.yaml" names its file.
//   - The commands of a page's sh and console blocks run in order, in one shell, and must exit 0. A command goes on
//     over indented lines and a closing "done".
//   - A console block shows what each command prints, with … for anything.
//   - A command that cannot run here must be in notRun, which checks what it names.
//   - Links, and the make targets, commands and flags in the prose, must exist.
package manual
