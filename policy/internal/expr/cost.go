package expr

import (
	"fmt"
	"slices"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/cost"
	"cel.dev/cel-go/common/types"
)

// Costs are in CEL's units: about one for each operation, and for ten bytes of text read.
const (
	// maxCost is for an expression whose texts have usualText bytes, and maxRunCost for those of a request.
	maxCost    = 100_000
	maxRunCost = 1_000_000
	usualText  = 256
	// longestText is the engine's bound on a value.
	longestText = 64 << 10
)

const errTooCostly = evalError("the request's texts are too long for it: it would cost more than 1,000,000 steps")

// limitCost refuses an expression that is too costly as written. For one that
// long texts could make so, it has Eval work out the cost before it spends it.
func (p *Program) limitCost(env *cel.Env, checked *cel.Ast) (options []cel.ProgramOption, _ error) {
	estimate := func(length func(variable int) int) uint64 {
		e, err := env.EstimateCost(checked, textSizes{p.Vars, length})
		if err != nil {
			return maxRunCost + 1
		}
		return e.Max
	}
	if usual := estimate(func(int) int { return usualText }); usual > maxCost {
		return nil, fmt.Errorf("it may cost %d steps, and at most %d are allowed: nest fewer loops, or use match for a long list", usual, maxCost)
	}
	if estimate(func(int) int { return longestText }) > maxRunCost {
		p.costOf = estimate
	}
	// What a loop builds can outgrow the estimate. To count the steps slows them, so only loops are counted.
	if loops := ast.MatchDescendants(ast.NavigateAST(checked.NativeRep()), ast.KindMatcher(ast.ComprehensionKind)); len(loops) > 0 {
		options = append(options, cel.CostLimit(maxRunCost))
	}
	return options, nil
}

func (p *Program) tooCostly(values []Value) bool {
	if !slices.ContainsFunc(values, func(v Value) bool { return len(v.Text) > usualText }) {
		return false
	}
	kept := slices.Clone(values) // so that the caller's stay on its stack
	return p.costOf(func(i int) int { return len(kept[i].Text) }) > maxRunCost
}

// textSizes tells CEL's estimator how long each text is.
type textSizes struct {
	vars   []Var
	length func(variable int) int
}

func (s textSizes) EstimateSize(node cost.AstNode) *cost.SizeEstimate {
	if !node.Type().IsExactType(types.StringType) {
		return nil
	}
	longest := 0
	for i, v := range s.vars {
		if v.Type != Text {
			continue
		}
		if path := node.Path(); len(path) == 1 && path[0] == slotName(Text, i) {
			return &cost.SizeEstimate{Max: uint64(s.length(i))} //nolint:gosec // a length
		}
		longest = max(longest, s.length(i))
	}
	return &cost.SizeEstimate{Max: uint64(max(longest, usualText))}
}

// EstimateCallCost prices the functions that read a whole text, which CEL takes for one step.
func (s textSizes) EstimateCallCost(function, _ string, target *cost.AstNode, args []cost.AstNode) *cost.CallEstimate {
	if function != "size" && function != toNumber {
		return nil
	}
	if target != nil {
		args = []cost.AstNode{*target}
	}
	if !args[0].Type().IsExactType(types.StringType) {
		return nil
	}
	size := args[0].ComputedSize()
	if size == nil {
		size = s.EstimateSize(args[0])
	}
	return &cost.CallEstimate{CostEstimate: cost.Estimate{Min: 1, Max: 1 + size.Max/10}}
}
