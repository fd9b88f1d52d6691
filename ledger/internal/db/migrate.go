package db

import (
	"context"
	"embed"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Migrations are numbered from 0001 without gaps. A released one never changes.
//
//go:embed migrations/*.sql
var migrations embed.FS

// lastBreaking is the last migration that a ledger must know to work on the database. A ledger refuses to
// start on a higher version in the table migrations, so those that only add are listed in the table additions.
const lastBreaking = 3

// serviceRole stands in for a user whom row-level security would not bind.
const serviceRole = "quotaweir_service"

// migrate brings the schema up to date in one transaction, and returns the role to work as.
func migrate(ctx context.Context, pool *pgxpool.Pool) (role string, err error) {
	err = pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		if err := Lock(ctx, tx, "migrate"); err != nil {
			return err
		}
		if role, err = prepareSchema(ctx, tx); err != nil {
			return err
		}
		if err := enter(ctx, tx, role, "", "on"); err != nil {
			return err
		}
		return applyMigrations(ctx, tx)
	})
	return role, err
}

// prepareSchema makes sure of the schema, and returns its owner: a role that row-level security binds.
func prepareSchema(ctx context.Context, tx pgx.Tx) (string, error) {
	var (
		role             string
		exists, bypasses bool
	)
	err := tx.QueryRow(ctx, `
		SELECT r.rolname, s.oid IS NOT NULL, r.rolsuper OR r.rolbypassrls
		FROM (SELECT) AS one
		LEFT JOIN pg_namespace s ON s.nspname = 'quotaweir'
		JOIN pg_roles r ON r.oid = s.nspowner OR s.oid IS NULL AND r.rolname = current_user`).Scan(&role, &exists, &bypasses)
	switch {
	case err != nil:
		return "", err
	case exists && bypasses:
		return "", fmt.Errorf("the schema quotaweir belongs to %s, who bypasses row-level security: give it and its tables to a plain role", role)
	case exists:
		return role, nil
	case bypasses:
		role = serviceRole
		if err := createServiceRole(ctx, tx); err != nil {
			return "", err
		}
	}
	_, err = tx.Exec(ctx, "CREATE SCHEMA quotaweir AUTHORIZATION "+pgx.Identifier{role}.Sanitize())
	return role, err
}

func createServiceRole(ctx context.Context, tx pgx.Tx) error {
	// Roles belong to the cluster, so another database may have made it, even just now.
	_, err := tx.Exec(ctx, `DO $$ BEGIN
		BEGIN
			CREATE ROLE `+serviceRole+` NOLOGIN;
		EXCEPTION WHEN duplicate_object OR unique_violation THEN
			IF (SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = '`+serviceRole+`') THEN
				RAISE 'it exists, and bypasses row-level security too';
			END IF;
		END;
		IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
			GRANT `+serviceRole+` TO current_user;
		END IF;
	END $$`)
	if err != nil {
		return fmt.Errorf("the user bypasses row-level security, so connect as a plain owner of the database; creating the role %s instead: %w", serviceRole, err)
	}
	return nil
}

func applyMigrations(ctx context.Context, tx pgx.Tx) error {
	files, err := migrations.ReadDir("migrations")
	if err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, `CREATE TABLE IF NOT EXISTS migrations (
		version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());
		CREATE TABLE IF NOT EXISTS additions (LIKE migrations INCLUDING ALL)`); err != nil {
		return err
	}
	var needed, version int
	err = tx.QueryRow(ctx, `SELECT needed, greatest(needed, (SELECT max(version) FROM additions))
		FROM (SELECT coalesce(max(version), 0) AS needed FROM migrations) AS m`).Scan(&needed, &version)
	if err != nil {
		return err
	}
	if needed > len(files) {
		return fmt.Errorf("the database has schema version %d and this quotaweir knows only %d: run a newer one", needed, len(files))
	}
	for _, file := range files[min(version, len(files)):] {
		if version++; !strings.HasPrefix(file.Name(), fmt.Sprintf("%04d_", version)) {
			return fmt.Errorf("migration %s should be number %d", file.Name(), version)
		}
		sql, err := migrations.ReadFile("migrations/" + file.Name())
		if err != nil {
			return err
		}
		list := "migrations"
		if version > lastBreaking {
			list = "additions"
		}
		if _, err := tx.Exec(ctx, fmt.Sprintf("%s;\nINSERT INTO %s (version) VALUES (%d)", sql, list, version)); err != nil {
			return fmt.Errorf("migration %s: %w", file.Name(), err)
		}
	}
	return nil
}
