package rpc

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
)

// Apply copies the fields that a mask names from changes to m, and leaves in
// the mask only those that differed. Only the listed fields may change.
//
// What was read may be edited and sent back whole. So the other fields may come
// along if they are as they were, or empty, or a time, which may have moved on.
func Apply(m, changes proto.Message, mask *fieldmaskpb.FieldMask, changeable ...string) error {
	if len(mask.GetPaths()) == 0 {
		return Invalid("update_mask", "names nothing to change: give some of %s", strings.Join(changeable, ", "))
	}
	to, from := m.ProtoReflect(), changes.ProtoReflect()
	isEdit := slices.ContainsFunc(mask.Paths, func(name string) bool { return slices.Contains(changeable, name) })
	var changed []string
	for _, name := range mask.Paths {
		field := to.Descriptor().Fields().ByName(protoreflect.Name(name))
		switch {
		case field != nil && to.Has(field) == from.Has(field) && to.Get(field).Equal(from.Get(field)):
		case slices.Contains(changeable, name):
			if changed = append(changed, name); from.Has(field) {
				to.Set(field, from.Get(field))
			} else {
				to.Clear(field)
			}
		case field != nil && isEdit && (!from.Has(field) || isTime(field)):
		default:
			return Invalid(fmt.Sprintf("%.64s", name), "cannot be changed: only %s can", strings.Join(changeable, ", "))
		}
	}
	mask.Paths = changed
	return nil
}

func isTime(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Message().FullName() == "google.protobuf.Timestamp"
}
