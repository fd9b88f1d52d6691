package textfile

import "testing"

func TestDecode(t *testing.T) {
	for saved, want := range map[string]string{
		"":                      "",
		"k":                     "k",
		"\x80\x00\xff":          "\x80\x00\xff",
		"\xef\xbb\xbfk\r\n":     "k\r\n",
		"\xff\xfek\x00\xe9\x00": "ké",
		"\xfe\xff\x00k\x00\xe9": "ké",
	} {
		if got := string(Decode([]byte(saved))); got != want {
			t.Errorf("%q gave %q, want %q", saved, got, want)
		}
	}
}
