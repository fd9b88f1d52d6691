package event

import (
	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/quotaweir/quotaweir/amount"
)

// Meters are amounts by name. As JSON they are exact decimal numbers, which SQL can add.
type Meters map[string]amount.Amount

// MarshalJSON implements json.Marshaler.
func (m Meters) MarshalJSON() ([]byte, error) { return []byte(m.String()), nil }

// String returns the JSON.
func (m Meters) String() string {
	b := append(make([]byte, 0, 32*len(m)+2), '{')
	for name, a := range m {
		if len(b) > 1 {
			b = append(b, ',')
		}
		b, _ = jsontext.AppendQuote(b, name) // names come from JSON, so they are UTF-8
		b = a.Append(append(b, ':'))
	}
	return string(append(b, '}'))
}

// UnmarshalJSON implements json.Unmarshaler.
func (m *Meters) UnmarshalJSON(data []byte) error {
	var numbers map[string]jsontext.Value
	err := json.Unmarshal(data, &numbers)
	*m = make(Meters, len(numbers))
	for name, number := range numbers {
		if (*m)[name], err = amount.Parse(string(number)); err != nil {
			break
		}
	}
	return err
}
