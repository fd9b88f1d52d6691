package main

import (
	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/server"
)

type ledgerFlags struct {
	Postgres     string `placeholder:"URL" help:"Run the ledger on this PostgreSQL database. Unset: no ledger in this process."`
	PostgresFile string `placeholder:"FILE" help:"File that holds --postgres."`
	LedgerDomain string `placeholder:"DOMAIN" help:"The domain that has the plans. Needed if several could."`

	Events eventFlags `embed:"" group:"Usage events, alerts and licences"`
}

// start adds the ledger even when it is off, so that its routes can say what to set.
func (f *ledgerFlags) start(p *process) error {
	url, err := secret{"postgres", f.Postgres, f.PostgresFile}.read()
	if err != nil {
		return err
	}
	config := ledger.Config{
		Postgres: url, Engine: p.options.Engine, Store: p.store, AdminToken: p.options.AdminToken, Domain: f.LedgerDomain, Logger: p.log,
	}
	if err := f.Events.apply(p, &config); err != nil {
		return err
	}
	l, err := ledger.Open(p.ctx, config)
	if err != nil {
		return err
	}
	p.onStop(l.Close)
	p.background(l.Run)
	p.options.Extensions = append(p.options.Extensions, server.Extension{Register: l.Register, Routes: l.Routes, Public: true})
	if url == "" {
		return nil
	}
	p.options.Info.Ledger = true
	p.options.Telemetry.Observe("ledger_lag_seconds", "How long the ledger has failed to publish accounts or to drain usage.", telemetry.Gauge,
		func() float64 { return l.Lag().Seconds() })
	p.options.Telemetry.Observe("archive_failing", "1 while the archive cannot be written and read back.", telemetry.Gauge, func() float64 {
		if l.ArchiveFailing() {
			return 1
		}
		return 0
	})
	if p.options.AdminToken == nil {
		p.log.Warn("the ledger has no --admin-token: only tenants' tokens reach its routes")
	}
	return nil
}
