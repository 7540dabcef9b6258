package yamlfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Byte order marks also turn up in the middle of files that were joined by cat,
// and no-break spaces in text that was pasted from a web page.
var tidy = strings.NewReplacer("\ufeff", "", "\u00a0", " ", "\r\n", "\n", "\r", "\n")

// Decode returns a file as UTF-8 with Unix line ends. A byte of another
// encoding becomes U+FFFD, which is harmless in a comment and a fault in a value.
func Decode(data []byte) string {
	// Without a byte order mark, the first character is ASCII (YAML 1.2, 5.2).
	switch {
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), len(data) > 1 && data[0] == 0:
		return tidy.Replace(fromUTF16(data, binary.BigEndian))
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), len(data) > 1 && data[1] == 0:
		return tidy.Replace(fromUTF16(data, binary.LittleEndian))
	}
	return tidy.Replace(strings.ToValidUTF8(string(data), string(utf8.RuneError)))
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2, len(data)/2+1)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	if len(data)%2 != 0 {
		units = append(units, utf8.RuneError)
	}
	return string(utf16.Decode(units))
}

// findControl returns the first character that YAML forbids, for which the
// parser would give no line. The line is 0 if there is none.
func findControl(text string) (line, column int, c rune) {
	i := strings.IndexFunc(text, func(c rune) bool {
		return unicode.IsControl(c) && c != '\n' && c != '\t' || c == 0xfffe || c == 0xffff
	})
	if i < 0 {
		return 0, 0, 0
	}
	c, _ = utf8.DecodeRuneInString(text[i:])
	before := text[:i]
	return 1 + strings.Count(before, "\n"), 1 + utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]), c
}

// lineOf returns a line by its number, or "" if there is none.
func lineOf(text string, number int) string {
	for line := range strings.Lines(text) {
		if number--; number == 0 {
			return line
		}
	}
	return ""
}
