package db

import (
	"errors"
	"math/big"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/quotaweir/quotaweir/amount"
)

// Amount carries an amount to and from a numeric column, exactly. Never hand
// pgx a bare amount.Amount, which it would take for a count of millionths.
type Amount amount.Amount

const amountPlaces = 6

// NumericValue implements pgtype.NumericValuer.
func (a Amount) NumericValue() (pgtype.Numeric, error) {
	return pgtype.Numeric{Int: big.NewInt(int64(a)), Exp: -amountPlaces, Valid: true}, nil
}

// ScanNumeric implements pgtype.NumericScanner. NULL is 0, and sums stop at ±amount.Max.
func (a *Amount) ScanNumeric(n pgtype.Numeric) error {
	var millionths big.Int
	err := Millionths(&millionths, n)
	*a = Amount(Bounded(&millionths))
	return err
}

// Millionths reads a number of any size into z. NULL is 0.
func Millionths(z *big.Int, n pgtype.Numeric) error {
	if n.NaN || n.InfinityModifier != pgtype.Finite {
		return errors.New("an amount must be a finite number")
	}
	if !n.Valid || n.Int == nil {
		z.SetInt64(0)
		return nil
	}
	shift := int64(n.Exp) + amountPlaces
	if z.Exp(big.NewInt(10), big.NewInt(max(shift, -shift)), nil); shift >= 0 {
		z.Mul(n.Int, z)
	} else {
		z.Quo(n.Int, z)
	}
	return nil
}

// Bounded returns a number of millionths as an amount, held within ±amount.Max.
func Bounded(millionths *big.Int) amount.Amount {
	if millionths.CmpAbs(big.NewInt(int64(amount.Max))) > 0 {
		return amount.Max * amount.Amount(millionths.Sign())
	}
	return amount.Amount(millionths.Int64())
}

// Float returns the nearest float64.
func (a Amount) Float() float64 { return amount.Amount(a).Float() }
